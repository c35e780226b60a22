# The paper's method at the paper's scale, trained from nothing with its three losses, and with every addition off. It
# is for several GPUs and MegaDepth or ScanNet. The paper gives the optimiser, the rate and the batch sizes (128, 48 and
# 12, here over four processes); it does not give widths or step counts, so those are our choice.
format_version: 2
start: random
train_encoder: true
optimizer: adamw
width: 640
height: 480
validation_pairs: 96
checkpoint_every: 1000
workers: 8
model:
  encoder_widths: [32, 64, 128, 256, 512]
  level1: {width: 256, attention_layers: 9, hidden: 256, sinkhorn_steps: 100, box_radius: 4}
  level2: {width: 256, attention_layers: 4, hidden: 128, sinkhorn_steps: 100, box_radius: 3}
  level3: {width: 128, attention_layers: 2, hidden: 128, sinkhorn_steps: 100, box_radius: 3}
  votes: false
  agreement: false
  affine_windows: false
  support: false
  corners: false
  wider_source: false
  refit: false
  demand: false
  passes: false
  confidence_head: false
losses: {robust_inlier: false, dustbin: false, true_area: false, paper_units: true}
level1: {steps: 100000, learning_rate: 0.0001, pairs: 32, at_once: 16, reuse: 1}
level2: {steps: 100000, learning_rate: 0.0001, pairs: 12, at_once: 6, windows: 32, reuse: 1}
level3: {steps: 100000, learning_rate: 0.0001, pairs: 3, windows: 1024, reuse: 1}
