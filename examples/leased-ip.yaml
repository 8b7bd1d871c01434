# A server on a leased IP that announces that address, and a web page that shows it.
version: "2.0"
endpoints:
  public:
    kind: ip
services:
  game:
    image: example.com/game-server:1
    env:
      - PUBLIC_ADDRESS=$(AKASH_EXTERNAL_IP):27015
    expose:
      - port: 27015
        as: 27015
        to: [{global: true, ip: public}]
  web:
    image: example.com/status-page:1
    env:
      - GAME_ADDRESS=$(AKASH_EXTERNAL_IP_GAME):27015
    expose:
      - port: 8080
        as: 80
        to: [{global: true}]
profiles:
  compute:
    game:
      resources:
        cpu: {units: 0.5}
        memory: {size: 512Mi}
        storage: {size: 1Gi}
    web:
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
        game: {denom: uact, amount: 1000}
        web: {denom: uact, amount: 1000}
deployment:
  game:
    dcloud: {profile: game, count: 1}
  web:
    dcloud: {profile: web, count: 1}
