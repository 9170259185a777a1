# kubectl apply -f deploy/job.yaml
# First set the image, and make the claims bosw-data (with shapenet/ and modelnet40/) and bosw-runs.
apiVersion: batch/v1
kind: Job
metadata:
  name: bosw-ae-abosw
spec:
  backoffLimit: 20
  podReplacementPolicy: Failed  # the next pod waits until this one has saved and let go of the folder
  podFailurePolicy:
    rules:
      - action: Ignore  # a pre-emption is no failure
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
      - action: FailJob  # bad input: another try would not help
        onExitCodes:
          containerName: train
          operator: In
          values: [2]
  template:
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch  # or each start would go through every file of the volumes
      containers:
        - name: train
          image: bosw:0.5.0
          args: [train, --config, ae_abosw.yaml, --run_dir, /runs/ae-abosw, --trainer.devices, "2", --trainer.accelerator, gpu]
          env:
            - name: BOSW_CACHE  # sampled meshes outlive the pod
              value: /runs/.cache
            - name: TRITON_CACHE_DIR  # and so do compiled kernels
              value: /runs/.cache/triton
            - name: WANDB_API_KEY  # without the secret, W&B logs offline
              valueFrom:
                secretKeyRef: {name: wandb, key: api-key, optional: true}
          resources:
            requests: {cpu: "8", memory: 24Gi}
            limits: {memory: 24Gi, nvidia.com/gpu: "2"}
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
            - {name: runs, mountPath: /runs}
            - {name: shm, mountPath: /dev/shm}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: bosw-data, readOnly: true}  # or fsGroup would change its files' permissions
        - name: runs
          persistentVolumeClaim: {claimName: bosw-runs}
        - name: shm  # loader workers and NCCL need more than the default 64 MB
          emptyDir: {medium: Memory, sizeLimit: 4Gi}
