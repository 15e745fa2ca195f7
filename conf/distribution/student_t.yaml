_target_: tsgs.simulate.distribution.student_t
