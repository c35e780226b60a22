# The recipe of the weights and the checkpoint beside it.
format_version: 1
seed: 3
start: random
train_encoder: true
optimizer: adamw
width: 160
height: 128
validation_pairs: 2
checkpoint_every: 1000
model:
  encoder_widths: [2, 4, 8, 16, 8]
  level1: {width: 16, attention_layers: 2, hidden: 8, sinkhorn_steps: 5, box_radius: 3}
  level2: {width: 16, hidden: 8}
  level3: {width: 12, hidden: 8}
  levels: 3
  area_regression: true
  transport: true
  votes: true
  agreement: true
  affine_windows: true
  support: true
  corners: true
  confidence_head: true
losses: {outlier: true, concentration: true, split: true, robust_inlier: true, dustbin: true, true_area: true}
level1: {steps: 230, learning_rate: 0.005, pairs: 2, reuse: 4, pool: 200}
level2: {steps: 350, learning_rate: 0.005, pairs: 2, windows: 6, reuse: 4, pool: 100}
level3: {steps: 400, learning_rate: 0.005, pairs: 2, windows: 32, reuse: 4, pool: 100}
