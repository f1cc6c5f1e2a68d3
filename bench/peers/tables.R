# Write classification tables of the mlbench and mclust packages as CSV, with the class last.
# Usage: Rscript tables.R FOLDER
folder <- commandArgs(TRUE)[1]
classes <- list(
  mlbench = c(Glass = "Type", Vehicle = "Class", Vowel = "Class", Ionosphere = "Class",
              PimaIndiansDiabetes = "diabetes", BreastCancer = "Class", Satellite = "classes",
              Zoo = "type"),
  mclust = c(banknote = "Status", diabetes = "class", thyroid = "Diagnosis"))
for (package in names(classes)) for (name in names(classes[[package]])) {
  data(list = name, package = package)
  table <- na.omit(get(name))
  class <- classes[[package]][[name]]
  dropped <- c(class, "Id", if (name == "Vowel") "V1")  # V1 is the speaker
  numbers <- sapply(table[setdiff(names(table), dropped)], function(column)
    as.numeric(if (is.factor(column)) as.character(column) else column))
  write.csv(cbind(numbers, class = as.integer(factor(table[[class]]))),
            file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}
