export { create } from './postgres.js'

export const SET_UPS = Object.fromEntries(
  [3, 4].flatMap((version) => [
    [`postgres.js ${version}`, { module: 'postgres-js', version, goal: 0.85 }],
    [`Drizzle on postgres.js ${version}`, { module: 'drizzle-postgres-js', version, goal: 0.85 }],
  ]),
)
