"""Lower bounds of optimal control, stage by stage (Krotov, 1996; de Farias and Van Roy, 2003).

With x' = F(x, u) the map of a stage and l its cost, any functions V give the cost of a trajectory as the sum of the
*reduced costs* l + V'(F) - V(x) of its stages. So their least values add up to a bound. Only those must be rigorous.
"""
