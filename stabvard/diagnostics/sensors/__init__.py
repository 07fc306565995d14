"""What sensors, such as a thermometer, explain of a clock's frequency."""
