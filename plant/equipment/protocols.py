"""The table of protocols for equipment, by the scheme of their URLs."""

from meshmpc.plant.equipment.bacnet_rules import BacnetRules
from meshmpc.plant.equipment.modbus_rules import ModbusRules
from meshmpc.plant.equipment.mqtt_rules import MqttRules
from meshmpc.plant.equipment.opcua_rules import OpcUaRules
from meshmpc.plant.equipment.rules import Rules

_ALL: list[type[Rules]] = [MqttRules, OpcUaRules, ModbusRules, BacnetRules]
PROTOCOLS = {scheme: rules for rules in _ALL for scheme in rules.schemes}
