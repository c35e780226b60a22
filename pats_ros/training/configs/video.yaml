# For photographs and about a thousand model-labelled pairs. The shipped weights end with it: several runs of level 0,
# whose encoders are averaged with XFeat's, and then one of the other levels from that mean.
format_version: 2
seed: 3
start: shipped
train_stem: false
width: 352
height: 256
validation_pairs: 96
checkpoint_every: 1000
level0: {steps: 9000, learning_rate: 0.0005, pairs: 8, windows: 1, reuse: 2, pool: 600}
level1: {steps: 6000, learning_rate: 0.0007, pairs: 2, reuse: 4, pool: 800}
level2: {steps: 6000, learning_rate: 0.0005, pairs: 4, windows: 8, reuse: 6, pool: 200}
level3: {steps: 6000, learning_rate: 0.001, pairs: 4, windows: 96, reuse: 6, pool: 200}
