"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013), and IBIS (Chopin 2002)."""
