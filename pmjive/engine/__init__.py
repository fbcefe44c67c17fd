"""The one engine under every variational update, prediction and check: conditioning on units.

The data are independent *units*. A unit is a row, or a person with all of their visits. `units`
has the interface, `rows` and `people` are its two kernels, and `data` holds or streams batches of
them. docs/method.md has the equations.
"""
