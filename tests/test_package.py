import subprocess
import sys


def test_import_changes_no_setting_and_starts_no_backend():
    # The number of CPU devices can be set only until a backend starts.
    program = """
import sys
import jax
before = dict(jax.config.values)
import motes
class Walk(motes.Model):
    scale: jax.Array = motes.param(motes.Positive(), default=1.0)
motes.ParticleFilter(), motes.KalmanFilter(), motes.estimators.GradientAscent()
assert {name: jax.config.values[name] for name in before} == before
assert not {"pandas", "polars", "numpyro"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)
