# The distillation column of Wood and Berry (Chem. Eng. Sci. 28, 1973). Times are in minutes, and
# signals are deviations from the column's usual values.
name: column
description: The top of a column is made purer while its bottom stays. Then the feed rises, unmeasured.
horizon: 30
time: continuous
dt: 1
deployment: {period: 60}
simulation: {episode_steps: 200}

agents:
  top:
    inputs: [{name: reflux, unit: lb/min}]
    outputs: [{name: purity, unit: wt %}]
    disturbances: &feed [{name: feed, unit: lb/min}]
    schedule: &rises {steps: {100: 0.2}}
    model:
      responses:
        - {output: purity, input: reflux, gain: 12.8, time_constants: [16.7], dead_time: 1}
        - {output: purity, input: bottom.steam, gain: -18.9, time_constants: [21], dead_time: 3}
    cost: {output: 1, move: 1, setpoint: {output: 1}}
    limits: &valve {input: {lower: -0.5, upper: 0.5}, rate: {lower: -0.1, upper: 0.1}}
    plant:  # only the plant knows what the feed does
      responses: [{output: purity, input: feed, gain: 3.8, time_constants: [14.9], dead_time: 8.1}]

  bottom:
    inputs: [{name: steam, unit: lb/min}]
    outputs: [{name: purity, unit: wt %}]
    disturbances: *feed
    schedule: *rises
    model:
      responses:
        - {output: purity, input: top.reflux, gain: 6.6, time_constants: [10.9], dead_time: 7}
        - {output: purity, input: steam, gain: -19.4, time_constants: [14.4], dead_time: 3}
    cost: {output: 1, move: 1}
    limits: *valve
    plant:
      responses: [{output: purity, input: feed, gain: 4.9, time_constants: [13.2], dead_time: 3.4}]
