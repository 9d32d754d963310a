import type { Range } from '../../store/api.js';
import { wholeBlocks } from '../mirror/note.js';
import { PATIENCE_MS } from './block-run.js';
import type { Voters } from './voters.js';

interface Survey {
  readonly range: Range;
  /** It has been given up. */
  readonly ended: () => boolean;
  readonly done: (touched: Range[]) => void;
  readonly found: Range[];
  answered: number;
  sentAt: number;
}

export interface SurveyHost {
  readonly voters: Voters;
  readonly time: number;
  nextRequest(): number;
  sendSurvey(voters: number, request: number, range: Range): void;
}

/**
 * Finds the blocks of a large range that need rounds. A block that no replica of a quorum has a tuple for is decided
 * and zero, so a survey is a read of all those at once.
 */
export class Surveys {
  private readonly surveys = new Map<number, Survey>();

  constructor(private readonly host: SurveyHost) {}

  begin(range: Range, ended: Survey['ended'], done: Survey['done']): void {
    const { host } = this;
    const request = host.nextRequest();
    this.surveys.set(request, { range, ended, done, found: [], answered: 0, sentAt: host.time });
    host.sendSurvey(host.voters.all, request, range);
  }

  receive(voter: number, request: number, ranges: Range[]): void {
    const survey = this.surveys.get(request);
    if (!survey || survey.answered & voter) return;
    survey.answered |= voter;
    survey.found.push(...ranges);
    if (!this.host.voters.isQuorum(survey.answered)) return;
    this.surveys.delete(request);
    if (!survey.ended()) survey.done(wholeBlocks(survey.found));
  }

  changeEpoch(): void {
    const surveys = [...this.surveys.values()];
    this.surveys.clear();
    for (const { range, ended, done } of surveys) this.begin(range, ended, done);
  }

  /** Returns whether one is held up. */
  tick(): boolean {
    const { host } = this;
    let stuck = false;
    for (const [request, survey] of this.surveys) {
      if (survey.ended()) {
        this.surveys.delete(request);
      } else if (host.time - survey.sentAt >= PATIENCE_MS) {
        stuck = true;
        survey.sentAt = host.time;
        host.sendSurvey(~survey.answered, request, survey.range);
      }
    }
    return stuck;
  }
}
