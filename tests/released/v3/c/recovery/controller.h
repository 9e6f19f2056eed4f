/* A station-keeping controller, written by cislunar-env 0.3.0.
 *
 * Policy:  ppo-kalman
 * Method:  PPO from scratch, Kalman filter
 * Task:    halo-recovery
 * SHA-256 of the task's settings: c40e7ec6465b273c7b0d125eece1a3d71db805c14c3915f432cd7a8ea31b51e3
 * SHA-256 of the weights: 291b4e9296ada05268b280b04ce9565c9cfadf6b178e478745f87110c63184df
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
    int steps_left;          /* until the corridor must hold: 256 at the start, and down to 0 */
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

/* From the task's observation, of 25 numbers, to its action, of 3. */
void cislunar_act(void *memory, const float *observation, float *action);

#ifdef __cplusplus
}
#endif

#endif
