# Two ports for one bid, kept for 15 minutes. The addresses are made up.
apiVersion: akash.network/v1alpha1
kind: PortReservation
metadata:
  name: example
spec:
  bidID:
    owner: akash1geg042tt9868lfe0339pakrncfe94crl09x55s
    dseq: "1234567"
    gseq: 1
    oseq: 1
    provider: akash1vgnfeg3ta8vv95ly4fhmg74cuczq6vlt8whd5t
  count: 2
