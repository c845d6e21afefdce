package clock

// timerSlew is how fast the wall clock may part from Boot without a step. Linux slews both alike.
const timerSlew = 0
