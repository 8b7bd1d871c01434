# A cluster of three, in which each member has a public address of its own and can send clients to
# the others. They are three services: with `count: 3` they would share one address.
version: "2.0"
services:
  node-a:
    image: example.com/broker:1
    env:
      - ADVERTISE=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_7000)
      - OTHERS=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_NODE_B_7000),$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_NODE_C_7000)
    expose:
      - {port: 7000, as: 7000, to: [{global: true}]}
  node-b:
    image: example.com/broker:1
    env:
      - ADVERTISE=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_7000)
      - OTHERS=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_NODE_A_7000),$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_NODE_C_7000)
    expose:
      - {port: 7000, as: 7000, to: [{global: true}]}
  node-c:
    image: example.com/broker:1
    env:
      - ADVERTISE=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_7000)
      - OTHERS=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_NODE_A_7000),$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_NODE_B_7000)
    expose:
      - {port: 7000, as: 7000, to: [{global: true}]}
profiles:
  compute:
    node-a: &small
      resources:
        cpu: {units: 0.5}
        memory: {size: 512Mi}
        storage: {size: 1Gi}
    node-b: *small
    node-c: *small
  placement:
    dcloud:
      attributes:
        port-promises: "true"
      pricing:
        node-a: {denom: uact, amount: 1000}
        node-b: {denom: uact, amount: 1000}
        node-c: {denom: uact, amount: 1000}
deployment:
  node-a:
    dcloud: {profile: node-a, count: 1}
  node-b:
    dcloud: {profile: node-b, count: 1}
  node-c:
    dcloud: {profile: node-c, count: 1}
