"""What the summary and the diagnostics say of an IMU."""

from scipy.spatial.transform import Rotation

from ...compute.algebra import State
from .buffer import ACCEL, GYRO, ImuBuffer
from .fusion import ImuModel


def imu_findings(buffer: ImuBuffer, model: ImuModel, state: State) -> dict[str, object]:
    findings: dict[str, object] = {
        "status": _status(model, state),
        "samples": buffer.count,
        "scans_predicted": model.predicted_scans,
    }
    calibration = model.calibration
    if calibration is None:
        return findings
    findings["gyro_unit"] = "rad/s" if calibration.to_si[GYRO][0] == 1 else "deg/s"
    findings["accel_unit"] = _accel_unit(calibration.to_si[ACCEL][0])
    findings["mount_from"] = "given" if calibration.is_mount_given else "motion"
    offset = calibration.best_time_offset(state)
    findings["time_offset"] = round(offset + buffer.clock.offset, 4)
    if state.has_imu_states:
        angles = Rotation.from_matrix(state.imu.R_base_imu).as_euler("xyz", degrees=True)
        findings["mount_rpy_deg"] = angles.round(1).tolist()
        findings["gyro_bias"] = state.imu.gyro_bias.round(4).tolist()
        findings["accel_bias"] = state.imu.accel_bias.round(3).tolist()
    return findings


def _status(model: ImuModel, state: State) -> str:
    if model.fault is not None:
        return f"distrusted: it {model.fault.value}"
    if model.calibration is None:
        return "lining up"
    return "fused" if state.has_imu_states else "gyro fused"


def _accel_unit(to_si: float) -> str:
    if to_si == 1:
        return "m/s^2"
    return "g" if to_si > 1 else "mg"
