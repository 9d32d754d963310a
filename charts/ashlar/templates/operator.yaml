{{- $admin := list }}
{{- range until (int (.Values.storageCluster.spec.managers | default 3)) }}
{{- $admin = append $admin (printf "ashlar-manager-%d:7401" .) }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "ashlar.metadata" (list . "ashlar-operator") | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels:
      app.kubernetes.io/name: ashlar
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ashlar
        app.kubernetes.io/component: operator
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7480"
    spec:
      serviceAccountName: ashlar-operator
      enableServiceLinks: false
      priorityClassName: system-cluster-critical
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ashlar
              app.kubernetes.io/component: operator
      nodeSelector:
        {{- merge (dict "kubernetes.io/os" "linux") .Values.operator.nodeSelector | toYaml | nindent 8 }}
      tolerations:
        # It leaves a dead node early, so that there is soon a standby again.
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10 }
        - { key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10 }
      {{- with .Values.operator.tolerations }}
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "ashlar.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - {{ print "--namespace=" .Release.Namespace | quote }}
            - {{ print "--image=" (include "ashlar.image" .) | quote }}
            - {{ print "--image-pull-policy=" .Values.image.pullPolicy | quote }}
            {{- with .Values.image.pullSecrets }}
            - {{ print "--image-pull-secrets=" (join "," .) | quote }}
            {{- end }}
            - {{ print "--csi-provisioner-image=" .Values.csi.provisionerImage | quote }}
            - {{ print "--csi-attacher-image=" .Values.csi.attacherImage | quote }}
            - {{ print "--csi-snapshotter-image=" .Values.csi.snapshotterImage | quote }}
            - {{ print "--csi-resizer-image=" .Values.csi.resizerImage | quote }}
            {{- if include "ashlar.operatorCreatesCluster" . }}
            # The spec of the StorageCluster that the operator creates if it finds none when it starts.
            - {{ print "--initial-spec=" (toJson .Values.storageCluster.spec) | replace "$" "$$" | quote }}
            {{- end }}
            - --admin-tls-dir=/run/ashlar/admin
            - --metrics-listen=:7480
          env:
            - { name: ASHLAR_ADMIN, value: {{ join "," $admin | quote }} }
            {{- if dig "tls" "enabled" true .Values.storageCluster.spec }}
            - { name: ASHLAR_TLS_DIR, value: /run/ashlar/admin }
            {{- end }}
          volumeMounts:
            - { name: admin, mountPath: /run/ashlar/admin }
          ports:
            - { name: metrics, containerPort: 7480 }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: { type: RuntimeDefault }
            capabilities: { drop: [ALL] }
      volumes:
        - { name: admin, emptyDir: { medium: Memory, sizeLimit: 1Mi } }
