# Dask settings for mutual TLS: scheduler, workers and clients accept only peers that the authority signed.
# certificates.sh fills in the folder. With your own authority, copy this file and edit the paths.
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      min-version: 1.3
      ca-file: "@FOLDER@/ca.pem"
      scheduler:
        cert: "@FOLDER@/scheduler.pem"
        key: "@FOLDER@/scheduler.key"
      worker:
        cert: "@FOLDER@/worker.pem"
        key: "@FOLDER@/worker.key"
      client:
        cert: "@FOLDER@/client.pem"
        key: "@FOLDER@/client.key"
