{{- if .Values.monitoring.podMonitor.enabled }}
{{- $settings := .Values.monitoring.podMonitor }}
{{- range $component := list "member" "clock-agent" "operator" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: leaseguard-{{ $component }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{ merge (dict) $settings.labels (include "leaseguard.labels" $ | fromYaml) | toJson }}
spec:
  {{- if eq $component "member" }}
  namespaceSelector: {any: true}
  {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: leaseguard
      app.kubernetes.io/component: {{ $component }}
  podMetricsEndpoints:
    - port: {{ eq $component "operator" | ternary "metrics" "http" }}
      interval: {{ $settings.interval }}
      {{- if eq $component "operator" }}
      # Its metrics name the namespace of the cluster that they describe.
      honorLabels: true
      {{- end }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: "leaseguard-{{ $component }}"}
        - {action: replace, targetLabel: node, sourceLabels: [__meta_kubernetes_pod_node_name]}
        {{- if eq $component "member" }}
        - {action: replace, targetLabel: leaseguard_cluster, sourceLabels: [__meta_kubernetes_pod_label_leaseguard_io_cluster]}
        {{- end }}
{{- end }}
{{- end }}
