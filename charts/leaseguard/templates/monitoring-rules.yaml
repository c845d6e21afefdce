{{- if .Values.monitoring.rules.enabled }}
{{- $settings := .Values.monitoring.rules }}
{{- $unknown := $settings.disabled }}
{{- $groups := list }}
{{- range $group := (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups }}
  {{- $rules := list }}
  {{- range $rule := $group.rules }}
    {{- $unknown = without $unknown $rule.alert }}
    {{- if not (has $rule.alert $settings.disabled) }}
      {{- $rules = append $rules $rule }}
    {{- end }}
  {{- end }}
  {{- $groups = append $groups (set $group "rules" $rules) }}
{{- end }}
{{- if $unknown }}
  {{- fail (print "monitoring.rules.disabled: there is no alert " (join ", " $unknown)) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: leaseguard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ merge (dict) $settings.labels (include "leaseguard.labels" . | fromYaml) | toJson }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
