{{- define "leaseguard.selector" -}}
app.kubernetes.io/name: leaseguard
app.kubernetes.io/component: operator
{{- end }}

{{- define "leaseguard.labels" -}}
{{ include "leaseguard.selector" . }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "leaseguard.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
