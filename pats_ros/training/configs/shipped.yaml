# Trains the shipped network's levels on XFeat's frozen trunk. descriptors.yaml goes on from there.
format_version: 1
start: xfeat
validation_pairs: 48
checkpoint_every: 500
level1: {steps: 3000, learning_rate: 0.003, pairs: 2, reuse: 4, pool: 800}
level2: {steps: 5000, learning_rate: 0.003, pairs: 4, windows: 8, reuse: 8, pool: 200}
level3: {steps: 4500, learning_rate: 0.003, pairs: 4, windows: 64, reuse: 8, pool: 200}
