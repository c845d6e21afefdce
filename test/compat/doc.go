// Package compat runs real members against a real etcd, etcdctl, etcd's Go client and kube-apiserver.
package compat
