/** Lambda freezes a process as soon as it has answered, so work that is left over waits or is lost. */
export const isOnLambda = () => process.env.AWS_LAMBDA_FUNCTION_NAME !== undefined
