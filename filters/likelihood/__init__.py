"""The likelihood of a record under the Kalman filter, and the noises under which it is highest."""
