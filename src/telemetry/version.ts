/** The package's version, for the scope of spans and metrics. A test keeps the two equal. */
export const VERSION = '0.3.0'
