/** What about a request can make its response unshareable, where another's would not be. */
export const HAS_CREDENTIALS = 1
export const HAS_RANGE = 2
