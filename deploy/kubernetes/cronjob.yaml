# A daily run on the cluster of cluster.yaml. Pods share no folder, so the job's output must be
# an s3:// URL, and its catalogue, forest mask and DEM must be URLs.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: canopywatch
spec:
  schedule: "17 5 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 43200
      podFailurePolicy:
        rules:
          # A wrong job, or a state that it cannot continue: trying again will not help.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 6]}
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
      template:
        metadata:
          labels: {app.kubernetes.io/name: canopywatch-runner}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: runner
              image: registry.example/canopywatch:0.2.0
              args: [canopywatch, run, /job/job.toml, --scheduler, "tcp://canopywatch-scheduler:8786"]
              envFrom:
                - secretRef: {name: canopywatch-keys, optional: true}
              volumeMounts:
                - {name: job, mountPath: /job, readOnly: true}
              resources:
                requests: {cpu: 250m, memory: 1Gi}
                limits: {memory: 2Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
          volumes:
            - name: job
              configMap: {name: canopywatch-job}
