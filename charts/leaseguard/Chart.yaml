apiVersion: v2
name: leaseguard
description: An operator for LeaseGuard, a replicated key-value store that speaks the etcd v3 API
type: application
version: 0.1.0-dev
appVersion: 0.1.0-dev
kubeVersion: ">=1.31.0-0"
home: https://github.com/leaseguard/leaseguard
