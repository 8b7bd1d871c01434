# A P2P node that tells its peers where to find it, with an unchanged image. It listens on 8776,
# and advertises the provider's host and the port that was promised at bid time.
version: "2.0"
services:
  node:
    image: example.com/radicle-seed:1
    env:
      - RAD_EXTERNAL_ADDR=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_8776)
    expose:
      - port: 8776
        as: 8776
        to: [{global: true}]
      # TCP as port 80 goes by hostname, and needs no port of its own.
      - port: 8080
        as: 80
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
      # Only providers with the operator bid.
      attributes:
        port-promises: "true"
      pricing:
        node: {denom: uact, amount: 1000}
deployment:
  node:
    dcloud: {profile: node, count: 1}
