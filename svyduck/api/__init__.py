"""The designs that users construct, and their methods: thin fronts that hand each call on."""
