# One file for every provider. With the operator, the node advertises its real address. Without it,
# it starts on the defaults, which you can correct in an update.
version: "2.0"
services:
  node:
    image: example.com/radicle-seed:1
    env:
      - AKASH_PORT_DEFAULTS=true
      - AKASH_EXTERNAL_HOST=localhost
      - AKASH_EXTERNAL_PORT_8776=8776
      - RAD_EXTERNAL_ADDR=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_8776)
    expose:
      - port: 8776
        as: 8776
        to: [{global: true}]
profiles:
  compute:
    node:
      resources:
        cpu: {units: 0.5}
        memory: {size: 512Mi}
        storage: {size: 1Gi}
  placement:
    dcloud:
      pricing:
        node: {denom: uact, amount: 1000}
deployment:
  node:
    dcloud: {profile: node, count: 1}
