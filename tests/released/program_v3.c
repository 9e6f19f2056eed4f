/* A program written against the header that commit d537ca5 exported.
 *
 * It reads one step from each line of its input: a navigation record, and then the same step's
 * observation. It prints what each entry point answers. Define IMPULSIVE or RECOVERY for those tasks.
 */
#include <stdio.h>
#include <stdlib.h>

#include "controller.h"

#ifndef CISLUNAR_CONTROLLER_H
#error "the header's guard has changed"
#endif
#ifdef IMPULSIVE
#define VECTOR burn_m_s
#else
#define VECTOR thrust_m_s2
#endif

static int number_of(int status)
{
    switch (status) {
    case CISLUNAR_OK:
        return 0;
    case CISLUNAR_NOT_FINITE:
        return 1;
    case CISLUNAR_NOT_AT_A_STEP:
        return 2;
    default:
        return -1;
    }
}

int main(int argc, char **argv)
{
    const int observation_size = argc > 1 ? atoi(argv[1]) : 0;
    void *guiding = calloc(1, cislunar_memory_size()), *acting = calloc(1, cislunar_memory_size());
    int (*guide)(void *, const cislunar_navigation *, cislunar_command *) = cislunar_guide;
    void (*act)(void *, const float *, float *) = cislunar_act;
    double n[12 + 64];
    for (;;) {
        for (int i = 0; i < 12 + observation_size; i++)
            if (scanf("%lf", n + i) != 1) {
                free(guiding);
                free(acting);
                return 0;
            }
        const cislunar_navigation navigation = {
            n[0], {n[1], n[2], n[3]}, {n[4], n[5], n[6]}, {n[7], n[8]}, (int)n[9], (int)n[10],
#ifdef RECOVERY
            (int)n[11],
#endif
        };
        cislunar_command command = {{0, 0, 0}, 0};
        float observation[64], action[3];
        for (int i = 0; i < observation_size; i++)
            observation[i] = (float)n[12 + i];
        const int status = guide(guiding, &navigation, &command);
        act(acting, observation, action);
        printf("%d %d %.17g", status, number_of(status), command.duration_s);
        for (int axis = 0; axis < 3; axis++)
            printf(" %.17g", command.VECTOR[axis]);
        printf(" %.9g %.9g %.9g\n", action[0], action[1], action[2]);
    }
}
