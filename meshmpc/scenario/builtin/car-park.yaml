name: car-park
description: Four chargers share a connection of 15 kW, under a time-of-use price.
horizon: 24
dt: 1800
simulation: {episode_steps: 48, episodic: true}  # one day, from midnight

# The limits below describe a usual day, for `evaluate` and `check`. With real cars, tell each
# bay's `power.upper` and `energy.lower` to `Controller.act`, and they take the place of these.
agents:
  bay1: &bay
    states: [{name: energy, unit: kWh}]  # what the present car has been given
    inputs: [{name: power, unit: kW}]
    model:
      equations:
        energy: energy + 0.5 * power  # half an hour later
    cost: {violation: 2}  # for each kWh that a car is short, well above the price of a kWh
    limits:
      input: {lower: 0, upper: {steps: {0: 0, 16: 7.4, 34: 0}}}  # plugged in from 8:00 to 17:00
      state: {lower: {steps: {0: 0, 34: 20}}}  # 20 kWh by 17:00
  bay2: *bay
  bay3: *bay
  bay4: *bay

meters:
  site:
    of: [bay1.power, bay2.power, bay3.power, bay4.power]
    unit: kW
    upper: 15
    buy: {steps: {0: 0.12, 14: 0.3, 20: 0.18, 28: 0.24, 34: 0.36, 42: 0.12}, repeat: 48}
    per: hour  # so the prices are those of a kWh
