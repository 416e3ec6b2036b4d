/**
 * Node's flags for a large program that ends within seconds, such as `tsc`. By default V8 spends half
 * of that program's CPU time on optimizing code that is about to be thrown away. These flags make it
 * optimize later and less. They are V8's own and change between releases, so only Node 20 gets them.
 */
export const SHORT_RUN = process.versions.node.startsWith('20.')
  ? ['--no-turbo-inlining', '--interrupt-budget=1000000']
  : []
