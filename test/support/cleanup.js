const afterTest = []
const afterAll = []

/** Runs `task` when the current test ends, the latest first. */
export const later = (task) => void afterTest.push(task)

/** The same, when all tests have ended. */
export const atEnd = (task) => void afterAll.push(task)

const runAll = (tasks) => async () => {
  for (const task of tasks.splice(0).reverse()) await task()
}

export const mochaHooks = { afterEach: runAll(afterTest), afterAll: runAll(afterAll) }
