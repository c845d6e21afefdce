{{- if .Values.monitoring.dashboard.enabled }}
{{- $settings := .Values.monitoring.dashboard }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: leaseguard-dashboard
  namespace: {{ $settings.namespace | default .Release.Namespace | quote }}
  labels: {{ merge (dict) $settings.labels (include "leaseguard.labels" . | fromYaml) | toJson }}
data:
  leaseguard.json: |
    {{- .Files.Get "monitoring/dashboard.json" | trim | nindent 4 }}
{{- end }}
