apiVersion: v2
name: akash-port-operator
description: Reserves an Akash lease's NodePorts when the provider bids, and keeps the promise
type: application
version: 0.4.0
appVersion: 0.4.0
kubeVersion: ">=1.30.0-0"
keywords: [akash, nodeport, operator]
annotations:
  artifacthub.io/license: Apache-2.0
