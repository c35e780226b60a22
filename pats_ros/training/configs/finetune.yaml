# Adapts the shipped weights to your scenes. The encoder stays as it is.
format_version: 1
start: shipped
checkpoint_every: 100
level1: {steps: 300, learning_rate: 0.0003, pairs: 2, reuse: 4, pool: 200}
level2: {steps: 600, learning_rate: 0.0003, pairs: 4, windows: 8, reuse: 8, pool: 100}
level3: {steps: 600, learning_rate: 0.0003, pairs: 4, windows: 64, reuse: 8, pool: 100}
