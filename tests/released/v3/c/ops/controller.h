/* A station-keeping controller, written by cislunar-env 0.3.0.
 *
 * Policy:  pretrained
 * Method:  gains learned by gradient, around a computed burn, Kalman filter
 * Task:    halo-ops
 * SHA-256 of the task's settings: 407f53ff472e4ff93fbfb319f417866fa5ee61605c4abcc80347dc4e1c5f4c83
 * SHA-256 of the weights: 4b74c4f5e335810cb153a903383b5d20e302b60e5e189e40356e6645219f4be6
 *
 * It is C99, and needs only the standard maths library. It uses no heap, and keeps no state but the
 * memory that you pass in. It has been tested in simulation alone, and carries no guarantee.
 */
#ifndef CISLUNAR_CONTROLLER_H
#define CISLUNAR_CONTROLLER_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The bytes of memory that one spacecraft needs, aligned as for a double. Fill them with zeros to
 * start an episode. Then make one call at each step, to either of the two entry points below. */
size_t cislunar_memory_size(void);

/* ---- For flight, in physical units ----------------------------------------------------------- */

/* Vectors are along the axes of the rotating frame: x from the Earth to the Moon, and z along their
 * angular momentum. Velocities are the rates of those coordinates. The reference repeats after
 * 1203171.204 s, in 64 steps. */
typedef struct {
    double time_s;           /* the step's start, in seconds since the reference's first node */
    double position_km[3];   /* the navigation solution, from the Moon's centre */
    double velocity_km_s[3];
    double sun_direction[2]; /* x and y of the unit vector towards the Sun */
    int fix_age_steps;       /* 0 if the solution has new tracking data, or else the steps since */
    int thruster_available;  /* 0 during an outage */
} cislunar_navigation;

typedef struct {
    double thrust_m_s2[3];   /* the acceleration to hold for the step; zero to coast */
    double duration_s;       /* until the next call */
} cislunar_command;

enum { CISLUNAR_OK, CISLUNAR_NOT_FINITE, CISLUNAR_NOT_AT_A_STEP };

/* From a navigation solution to a thrust. It returns CISLUNAR_OK, or else commands nothing.
 * If the time is more than 1% of a step from a step's start, it returns CISLUNAR_NOT_AT_A_STEP,
 * with the time until the next start in `duration_s`, or 0 if the reference has ended. */
int cislunar_guide(void *memory, const cislunar_navigation *navigation, cislunar_command *command);

/* ---- For the benchmark ----------------------------------------------------------------------- */

/* From the task's observation, of 24 numbers, to its action, of 3. */
void cislunar_act(void *memory, const float *observation, float *action);

#ifdef __cplusplus
}
#endif

#endif
