# Validates the data every night, on the threads of one pod. The Job fails if the data does.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: knt-validate
spec:
  schedule: "0 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      # Status 1 is a verdict, and trying again would not change it.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [1]}
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: validate
              image: knt-dask:local
              command: [knt, validate, "s3://my-bucket/embeddings.zarr", --tolerance, "0.1", --json]
              env:
                # Without a CPU limit, Dask would start a thread for each core of the node.
                - {name: DASK_NUM_WORKERS, value: "8"}
              envFrom:
                - secretRef: {name: knt-storage, optional: true}
              resources:
                requests: {cpu: "8", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
