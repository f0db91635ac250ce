apiVersion: v2
name: weir
description: 'Network observability for Kubernetes: every byte, counted once, named, each second'
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: '>=1.30.0-0'
keywords: [network, observability, ebpf, clickhouse]
