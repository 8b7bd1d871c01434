# Generated from src/resource.rs by `just generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: portreservations.akash.network
spec:
  group: akash.network
  names:
    kind: PortReservation
    plural: portreservations
    shortNames:
    - portres
    singular: portreservation
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.bidID.owner
      name: Owner
      type: string
    - jsonPath: .spec.bidID.dseq
      name: DSeq
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.summary
      name: Ports
      type: string
    - jsonPath: .status.expiresAt
      name: Expires
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The NodePorts promised to one Akash bid, and to its lease if it wins.
        properties:
          spec:
            description: The bid to reserve ports for.
            properties:
              bidID:
                description: The bid. It cannot be changed.
                properties:
                  dseq:
                    description: 'The deployment''s number: a u64, as a string.'
                    maxLength: 20
                    type: string
                    x-kubernetes-validations:
                    - message: dseq must be a u64 in decimal, without leading zeros
                      rule: self.matches('^(0|[1-9][0-9]*)$') && (size(self) < 20 || self <= '18446744073709551615')
                  gseq:
                    description: The group's number.
                    format: int64
                    maximum: 4294967295.0
                    minimum: 0.0
                    type: integer
                  oseq:
                    description: The order's number.
                    format: int64
                    maximum: 4294967295.0
                    minimum: 0.0
                    type: integer
                  owner:
                    description: The tenant's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                  provider:
                    description: The provider's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                required:
                - dseq
                - gseq
                - oseq
                - owner
                - provider
                type: object
                x-kubernetes-validations:
                - message: bidID is immutable
                  rule: self == oldSelf
              count:
                description: How many ports to promise. It cannot be changed.
                format: int32
                maximum: 256.0
                minimum: 1.0
                type: integer
                x-kubernetes-validations:
                - message: count is immutable
                  rule: self == oldSelf
              outcome:
                description: What became of the bid, set by whoever learns it.
                enum:
                - Won
                - Closed
                - null
                nullable: true
                type: string
              ttlSeconds:
                description: How long the ports are kept for an open bid, from creation. The default is --bid-ttl.
                format: int32
                maximum: 86400.0
                minimum: 1.0
                nullable: true
                type: integer
            required:
            - bidID
            - count
            type: object
          status:
            description: What the operator has done about it.
            nullable: true
            properties:
              conditions:
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    reason:
                      type: string
                    status:
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              expiresAt:
                description: When the ports are released, unless the bid wins or the manifest arrives first.
                format: date-time
                nullable: true
                type: string
              leaseID:
                description: The lease, once the bid has won.
                nullable: true
                properties:
                  dseq:
                    description: 'The deployment''s number: a u64, as a string.'
                    maxLength: 20
                    type: string
                    x-kubernetes-validations:
                    - message: dseq must be a u64 in decimal, without leading zeros
                      rule: self.matches('^(0|[1-9][0-9]*)$') && (size(self) < 20 || self <= '18446744073709551615')
                  gseq:
                    description: The group's number.
                    format: int64
                    maximum: 4294967295.0
                    minimum: 0.0
                    type: integer
                  oseq:
                    description: The order's number.
                    format: int64
                    maximum: 4294967295.0
                    minimum: 0.0
                    type: integer
                  owner:
                    description: The tenant's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                  provider:
                    description: The provider's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                required:
                - dseq
                - gseq
                - oseq
                - owner
                - provider
                type: object
              manifestSeen:
                description: Whether the lease's Manifest has been seen. From then on, its absence closes the lease.
                type: boolean
              phase:
                enum:
                - Pending
                - Reserved
                - Allocated
                - Released
                type: string
              ports:
                description: The ports, in the order in which they were promised. Once Released, those that it had.
                items:
                  description: A NodePort, and where it leads once the manifest has arrived. One that leads nowhere is a spare.
                  properties:
                    containerPort:
                      format: int32
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    port:
                      format: int32
                      maximum: 65535.0
                      minimum: 1.0
                      type: integer
                    protocol:
                      enum:
                      - TCP
                      - UDP
                      - null
                      nullable: true
                      type: string
                    service:
                      nullable: true
                      type: string
                    servicePort:
                      format: int32
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                  required:
                  - port
                  type: object
                type: array
              releasedAt:
                description: When it was released.
                format: date-time
                nullable: true
                type: string
              summary:
                description: The promised ports on one line.
                type: string
            required:
            - phase
            type: object
        required:
        - spec
        title: PortReservation
        type: object
    selectableFields:
    - jsonPath: .spec.bidID.owner
    - jsonPath: .spec.bidID.dseq
    - jsonPath: .status.phase
    served: true
    storage: true
    subresources:
      status: {}
