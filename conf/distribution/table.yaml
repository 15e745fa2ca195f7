_target_: tsgs.simulate.table.Population
uses_correlation: false
