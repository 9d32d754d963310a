// The few kinds of panel that the dashboards are made of. `queries` map a legend to its PromQL.
import * as common from '@grafana/grafana-foundation-sdk/common';
import * as grafana from '@grafana/grafana-foundation-sdk/dashboard';
import * as heatmaps from '@grafana/grafana-foundation-sdk/heatmap';
import { DataqueryBuilder } from '@grafana/grafana-foundation-sdk/prometheus';
import * as stats from '@grafana/grafana-foundation-sdk/stat';
import * as tables from '@grafana/grafana-foundation-sdk/table';
import * as timeseries from '@grafana/grafana-foundation-sdk/timeseries';

const DATASOURCE = { type: 'prometheus', uid: '${datasource}' };

export const rate = (selector) => `rate(${selector}[$__rate_interval])`;
export const increase = (selector) => `increase(${selector}[$__rate_interval])`;

/** `buckets` are rates. An interval with nothing in it gives a gap, not a NaN. */
export const quantile = (share, labels, buckets) =>
  `histogram_quantile(${share}, sum by (le, ${labels}) (${buckets})) >= 0`;

const HEALTH = [
  { text: 'Healthy', color: 'green' },
  { text: 'Degraded', color: 'orange' },
  { text: 'Unavailable', color: 'red' },
];
export const HEALTH_NAMES = [{ type: 'value', options: { ...HEALTH } }];

/** `colours(base, [from, colour], ...)` */
export const colours = (base, ...steps) =>
  new grafana.ThresholdsConfigBuilder()
    .mode(grafana.ThresholdsMode.Absolute)
    .steps([[null, base], ...steps].map(([value, color]) => ({ value, color })));

function panel(kind, title, description, queries, adjust) {
  const targets = Object.entries(queries).map(([legend, expr], index) =>
    adjust(
      new DataqueryBuilder()
        .datasource(DATASOURCE)
        .refId(String.fromCharCode(65 + index))
        .expr(expr)
        .legendFormat(legend),
    ),
  );
  return new kind.PanelBuilder().title(title).description(description).datasource(DATASOURCE).targets(targets);
}

/** The value now. It never shows an old one: without an answer it says so, in no reassuring colour. */
export const stat = (title, description, unit, queries) =>
  panel(stats, title, description, queries, (query) => query.instant())
    .unit(unit)
    .span(4)
    .height(4)
    .noValue('Unknown')
    .graphMode(common.BigValueGraphMode.None)
    .reduceOptions(new common.ReduceDataOptionsBuilder().calcs(['lastNotNull']))
    .thresholds(colours('text'));

export const graph = (title, description, unit, queries) =>
  panel(timeseries, title, description, queries, (query) => query.range())
    .unit(unit)
    .span(8)
    .height(8)
    .min(0)
    .fillOpacity(10)
    .showPoints(common.VisibilityMode.Auto)
    .legend(new common.VizLegendOptionsBuilder().showLegend(true).placement(common.LegendPlacement.Bottom))
    .tooltip(
      new common.VizTooltipOptionsBuilder().mode(common.TooltipDisplayMode.Multi).sort(common.SortOrder.Descending),
    );

/** `buckets` has a series for each `le`. */
export const heatmap = (title, description, buckets) =>
  panel(heatmaps, title, description, { '{{le}}': buckets }, (query) => query.range().format('heatmap'))
    .span(8)
    .height(8)
    .calculate(false)
    .yAxis(new heatmaps.YAxisConfigBuilder().unit('s'));

/** A row for each series. `columns` maps a label, or `Value`, to its heading. */
export const table = (title, description, queries, columns) =>
  panel(tables, title, description, queries, (query) => query.instant().format('table'))
    .span(12)
    .height(8)
    .withTransformation({
      id: 'organize',
      options: {
        excludeByName: { Time: true },
        indexByName: Object.fromEntries(Object.keys(columns).map((name, index) => [name, index])),
        renameByName: columns,
      },
    });

/** A list of the values that a label has in the series of `selector`. */
export const variable = (name, title, selector, label) =>
  new grafana.QueryVariableBuilder(name)
    .label(title)
    .datasource(DATASOURCE)
    .query(`label_values(${selector}, ${label})`)
    .refresh(grafana.VariableRefresh.OnTimeRangeChanged)
    .sort(grafana.VariableSort.AlphabeticalAsc);

/** `rows` maps a heading to its panels. */
export function dashboard({ uid, title, description, variables = [], rows }) {
  const others = new grafana.DashboardLinkBuilder('Ashlar').type(grafana.DashboardLinkType.Dashboards).tags(['ashlar']);
  const builder = new grafana.DashboardBuilder(title)
    .uid(uid)
    .description(description)
    .tags(['ashlar'])
    .time({ from: 'now-1h', to: 'now' })
    .refresh('30s')
    .tooltip(grafana.DashboardCursorSync.Crosshair)
    .link(others.keepTime(true).includeVars(true))
    .variables([
      new grafana.DatasourceVariableBuilder('datasource').label('Data source').type('prometheus'),
      ...variables,
    ]);
  let id = 0;
  for (const [heading, panels] of Object.entries(rows)) {
    builder.withRow(new grafana.RowBuilder(heading).id(++id));
    for (const one of panels) builder.withPanel(one.id(++id));
  }
  const built = builder.build();
  // The SDK's default hides the links in a menu.
  for (const link of built.links) delete link.placement;
  return built;
}
