{{/* Names are fixed, not derived from the release: a Kubernetes cluster has room for one CSI driver of a name. */}}

{{- define "ashlar.labels" -}}
app.kubernetes.io/name: ashlar
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The metadata of a namespaced object. Takes (list $ NAME). */}}
{{- define "ashlar.metadata" -}}
{{- $root := first . -}}
name: {{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "ashlar.labels" $root | nindent 2 }}
{{- end }}

{{- define "ashlar.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "ashlar.operatorCreatesCluster" -}}
{{ if and .Values.storageCluster.create (eq .Values.storageCluster.createdBy "operator") }}true{{ end }}
{{- end }}

{{/* A ServiceAccount, bound to the Role and the ClusterRole of the same name. Takes (list $ NAME). */}}
{{- define "ashlar.account" -}}
{{- $root := first . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "ashlar.metadata" . | nindent 2 }}
{{- range $kind := list "Role" "ClusterRole" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ last $ }}
  {{- if eq $kind "Role" }}
  namespace: {{ $root.Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "ashlar.labels" $root | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ last $ }} }
subjects:
  - { kind: ServiceAccount, name: {{ last $ }}, namespace: {{ $root.Release.Namespace | quote }} }
{{- end }}
{{- end }}
