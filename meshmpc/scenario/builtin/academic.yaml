# The three-agent example of Mallick, Airaldi, Dabiri and De Schutter (Automatica 167, 2024),
# with the settings that its figures were made with.
name: academic
description: Three agents in a chain. Noise pushes each first state below its limit of zero.
horizon: 10
discount: 0.9
simulation: {common_noise: true}

network:
  shape: chain
  size: 3
  agent:
    model:
      A: [[1, 0.25], [0, 1]]
      B: [[0.0312], [0.25]]
      coupling: {neighbour: [[0, 0], [0, 0]]}
      spread:
        A: {lower: [[-0.1, -0.1], [0, -0.1]], upper: [[0.1, 0.1], [0, 0.1]]}
        B: {lower: [[0], [-0.075]], upper: [[0.075], [0]]}
        coupling: {neighbour: {lower: [[0, 0], [0, -0.1]], upper: 0}}
    cost: {Q: 0.5, R: 0.25, violation: 60}
    limits:
      state: {lower: [0, -1], upper: [1, 1]}
      input: {lower: -1, upper: 1}
    plant:
      A: [[0.9, 0.35], [0, 1.1]]
      B: [[0.0813], [0.2]]
      coupling: {neighbour: [[0, 0], [0, -0.1]]}
      noise: {lower: [-0.1, 0], upper: [0, 0]}
      initial: [0, 0.15]

learning:
  paper:
    rate: 6e-5
    rate_decay: 0.9996
    exploration: 0.7
    exploration_decay: 0.99
    exploration_size: 1
    update_every: 2
    memory: 100
    sample: 15
    newest: 10
    iterations: 50
    penalty: 0.5
    consensus_rounds: 100
