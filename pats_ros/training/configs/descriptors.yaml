# Trains the encoder's descriptors, and then each level on them. video.yaml goes on from there.
format_version: 2
start: shipped
width: 352
height: 256
validation_pairs: 32
checkpoint_every: 250
level0: {steps: 1100, learning_rate: 0.0003, pairs: 4, windows: 2, reuse: 2, pool: 300}
level1: {steps: 2500, learning_rate: 0.0015, pairs: 2, reuse: 4, pool: 800}
level2: {steps: 2500, learning_rate: 0.001, pairs: 4, windows: 8, reuse: 6, pool: 200}
level3: {steps: 2500, learning_rate: 0.0015, pairs: 4, windows: 64, reuse: 6, pool: 200}
