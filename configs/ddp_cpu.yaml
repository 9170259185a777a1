# An overlay that tries DDP without a GPU: --config ae_abosw.yaml --config ddp_cpu.yaml
format_version: 1
trainer:
  accelerator: cpu
  devices: 2
