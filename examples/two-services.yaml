# The demo's deployment. Ports go to services in name order, so bew gets the first.
version: "2.0"
services:
  web:
    image: nginx:alpine
    env:
      - ADVERTISE=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_80)
    expose:
      - port: 80
        as: 8081
        to: [{global: true}]
  bew:
    image: nginx:alpine
    expose:
      - port: 80
        as: 8080
        to: [{global: true}]
profiles:
  compute:
    web:
      resources:
        cpu: {units: 0.5}
        memory: {size: 512Mi}
        storage: {size: 1Gi}
    bew:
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
        web: {denom: uact, amount: 1000}
        bew: {denom: uact, amount: 1000}
deployment:
  web:
    dcloud: {profile: web, count: 1}
  bew:
    dcloud: {profile: bew, count: 1}
