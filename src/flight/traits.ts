declare const brand: unique symbol

/**
 * A bit mask of the things about a request that can make its response uncacheable where another
 * request's would not be. The brand keeps it apart from other masks.
 */
export type Traits = number & { readonly [brand]: 'traits' }

export const NO_TRAITS = 0 as Traits

/** True if a request with `own` traits has every trait of the leader whose response was refused. */
export const sharesTraits = (own: Traits, leaders: Traits) => (leaders & ~own) === 0
