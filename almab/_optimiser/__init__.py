"""The optimiser for people's own experiments. `study/study.py` has its public class, `Study`.

Each part imports only those below it:

replay     campaigns played again on a table of measured experiments
study      the `Study` class, and the parts to which it hands its work
views      plots and advice
storage    the log of events in a study's file
auto       the default method
policy     what a method is, and the paper's method for a study
model      the Gaussian process of one response, in the user's units
space      what may be tried
responses  what is wanted of the results
"""
