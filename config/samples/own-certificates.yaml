# Certificates from cert-manager. The Issuer named ca must exist, and be one that fills in ca.crt.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: store-member
spec:
  secretName: store-member
  issuerRef: {name: ca}
  subject:
    organizations: ["leaseguard:member"]
  usages: [digital signature, server auth, client auth]
  dnsNames: [store.default.svc, store-leader.default.svc, "*.store-peers.default.svc", localhost]
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: store-admin
spec:
  secretName: store-admin
  issuerRef: {name: ca}
  commonName: store-admin
  subject:
    organizations: ["leaseguard:admin"]
  usages: [digital signature, client auth]
---
apiVersion: leaseguard.io/v1alpha1
kind: LeaseGuardCluster
metadata:
  name: store
spec:
  tls:
    secrets: {member: store-member, admin: store-admin}
