apiVersion: leaseguard.io/v1alpha1
kind: LeaseGuardCluster
metadata:
  name: orders
spec:
  replicas: 5
  storage:
    size: 20Gi
  quota: 1Gi
  clock:
    mode: Bounded
    maxError: 5ms
  leadership:
    preferredZone: eu-west-1a
  networkPolicy:
    enabled: true
    clients:
      - podSelector:
          matchLabels: {app: orders}
  podTemplate:
    resources:
      requests: {cpu: "1", memory: 4Gi}
      limits: {memory: 4Gi}
    # By default two members may share a host if they must.
    affinity:
      podAntiAffinity:
        requiredDuringSchedulingIgnoredDuringExecution:
          - topologyKey: kubernetes.io/hostname
            labelSelector:
              matchLabels: {leaseguard.io/cluster: orders}
