# Three members with mutual TLS. Applications mount the Secret demo-client and connect to demo:2379.
apiVersion: leaseguard.io/v1alpha1
kind: LeaseGuardCluster
metadata:
  name: demo
spec:
  replicas: 3
  storage:
    size: 1Gi
