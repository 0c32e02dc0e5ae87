# yaml-language-server: $schema=meshmpc.schema.json
#
# Two tanks joined by a pipe, each with a pump, a drain and a level sensor. Put your own network in
# their place, and run `meshmpc check` on this file as you go.
format: 1
name: two-tanks
horizon: 15       # steps that the agents look ahead
time: continuous  # the equations give dx/dt. With `discrete` they give the next state
dt: 2.0           # seconds between steps

agents:
  north:
    # Names and units are optional. They appear in errors, reports and metrics.
    states: [level, flow]
    inputs: [{name: pump, unit: l/s}]
    # What the sensors give. A reading outside its range counts as missing.
    outputs: [{name: level, unit: m, range: [-10, 10]}]

    # Named numbers for the formulas. Training corrects them.
    parameters: {drain: 0.02, pipe: 0.03, gain: 1}

    # What the agent believes: a formula for each state, linear in the signals. Naming a signal of
    # south makes the two neighbours, and south need not name one of north.
    # Matrices (A, B, C, coupling) or step responses (`responses`) may stand here instead.
    model:
      equations:
        level: 0.02 * flow - drain * level + pipe * (south.level - level)
        flow: (gain * pump - flow) / 2
      outputs: {level: level}  # leave outputs out, here and above, if every state is measured
      # dead_time: 3           # seconds before the pump acts

    # A Kalman filter estimates the states, and a bias that removes any steady offset.
    estimator: {sensor_noise: 0.005}  # a standard deviation

    # A step costs output * (y - set-point)^2 + move * (change of u)^2, and `violation` for each
    # unit outside a limit. A weight is one number, a number for each signal, or a matrix.
    cost:
      output: 10
      move: 0.1
      violation: 100
      setpoint: {output: 1.0}  # or over time: {steps: {0: 1.0, 50: 1.2}}
      # formulas: [{square: level - south.level, weight: 5}]  # also `absolute` and `linear`

    limits:
      output: {lower: 0.98, upper: 1.5}  # soft, unless it has `hard: true`
      input: {lower: 0, upper: 4}        # hard
      # rate: {lower: -1, upper: 1}      # hard: the change of the input in one step
      safe_input: 0                      # applied when nothing better is known, and on a stop
      # formulas: [{of: level - south.level, upper: 0.3, violation: 100}]

    # The truth, for the simulator only. What is left out equals the model.
    plant:
      parameters: {drain: 0.025}  # this tank leaks, which its agent does not know
      initial: [1, 1]             # the first level and flow
      noise: {std: [0.01, 0]}     # added to the next state
      sensor_noise: 0.005

    # On real equipment: the topic, node, register or object of each signal.
    # points: {outputs: [tanks/north/level], inputs: [tanks/north/pump]}

  south:
    states: [level, flow]
    inputs: [{name: pump, unit: l/s}]
    outputs: [{name: level, unit: m}]
    parameters: {drain: 0.02, pipe: 0.03, gain: 1}
    model:
      equations:
        level: 0.02 * flow - drain * level + pipe * (north.level - level)
        flow: (gain * pump - flow) / 2
      outputs: {level: level}
    estimator: {sensor_noise: 0.005}
    cost: {output: 10, move: 0.1, violation: 100, setpoint: {output: 1.0}}
    limits:
      output: {lower: 0.98, upper: 1.5}
      input: {lower: 0, upper: 4}
    plant: {parameters: {gain: 0.8}, initial: [1, 1], noise: {std: [0.01, 0]}, sensor_noise: 0.005}

# A meter adds up signals of any agents. It may have limits, prices and a demand charge.
# meters:
#   supply: {of: [north.pump, south.pump], unit: l/s, upper: 6, buy: 0.01}

# With this, `meshmpc serve` controls equipment in place of the simulator.
# equipment: {url: "mqtt://127.0.0.1:1883"}
