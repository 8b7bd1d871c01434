# An FTP server, which announces any port from the first of its passive ones to the last. So they
# must be consecutive, and the same inside and outside: choose a bid with --with-ports.
version: "2.0"
services:
  ftp:
    image: example.com/ftp-server:1
    env:
      - AKASH_PORT_PASSTHROUGH=50000-50003
      - PASV_ADDRESS=$(AKASH_EXTERNAL_HOST)
      - PASV_MIN_PORT=$(AKASH_LISTEN_PORT_50000)
      - PASV_MAX_PORT=$(AKASH_LISTEN_PORT_50003)
    expose:
      - {port: 21, as: 21, to: [{global: true}]}
      - {port: 50000, as: 50000, to: [{global: true}]}
      - {port: 50001, as: 50001, to: [{global: true}]}
      - {port: 50002, as: 50002, to: [{global: true}]}
      - {port: 50003, as: 50003, to: [{global: true}]}
profiles:
  compute:
    ftp:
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
        ftp: {denom: uact, amount: 1000}
deployment:
  ftp:
    dcloud: {profile: ftp, count: 1}
