_target_: tsgs.simulate.table.Population
